//! What the router knows about one group, for `pith explain`.
