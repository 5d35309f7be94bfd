"""OpenStreetMap, SUMO and GMNS files as one kind of street network."""
