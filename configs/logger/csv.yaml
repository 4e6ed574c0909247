name: csv  # learning curves in logs/, which are always written
