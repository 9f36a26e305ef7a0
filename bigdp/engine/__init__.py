"""Plans and runs chunk updates within a memory budget. It knows nothing of what the updates compute."""
