"""Turns input as people hold it into plain arrays, or says what is wrong with it."""
