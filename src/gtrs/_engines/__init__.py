"""The engines that are written in Python. Each takes two forms, and reports evidence."""
