"""Which movements stand in the same lanes, and the trips of each such lane group."""
