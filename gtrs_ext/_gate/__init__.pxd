# The one judge of every claim: how a point is measured, the rule, and the messages.
