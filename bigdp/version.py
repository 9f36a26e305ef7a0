"""The release number, kept apart so that every layer and the build can read it."""

VERSION = "0.1.0"
