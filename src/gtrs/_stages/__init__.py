"""Steps around the engines, which turn a problem into ones that they can decide."""
