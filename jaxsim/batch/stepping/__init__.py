"""Starting replicas and advancing them. All of this is traced, and none of it knows a statistic."""
