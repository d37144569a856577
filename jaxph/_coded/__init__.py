"""Designs whose factors stay as codes, so that time and memory do not grow as rows times levels."""
