"""What a solve takes and returns: quadratics, options and results."""
