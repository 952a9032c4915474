"""Gin files: from the bytes that people save to an experiment, and back."""
