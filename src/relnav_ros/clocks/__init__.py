"""When a node uses an input and when it gives an output: one interface, for a fed graph and for a live one."""
