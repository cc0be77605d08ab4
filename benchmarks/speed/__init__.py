"""Jobs that time the library beside a peer, or beside itself on a tenth of the work."""
