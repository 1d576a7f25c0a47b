//! A virtual-time network of routers that run pith's own protocol and forwarding code.
