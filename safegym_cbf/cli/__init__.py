"""The safegym-cbf command."""
