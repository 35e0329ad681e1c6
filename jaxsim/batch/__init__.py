"""The engine that runs many replicas: chunks, devices, progress and checkpoints."""
