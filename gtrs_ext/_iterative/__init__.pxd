# What both iterative engines share: scaling, and the evaluation of a point.
