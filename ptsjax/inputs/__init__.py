"""Users' files: the study, tables, signals and geometry."""
