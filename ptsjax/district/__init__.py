"""From lane groups to movements: turning shares, pooling over a district, and true counts."""
