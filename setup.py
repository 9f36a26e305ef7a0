"""The one thing that pyproject.toml cannot say: find the packages, and also ship configs/ inside one of them."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["bigdp", "bigdp.*"]), "bigdp.configs"],
    package_dir={"bigdp.configs": "configs"},
)
