# Long vectors, small dense algebra, sparse products and the root of a quadratic.
