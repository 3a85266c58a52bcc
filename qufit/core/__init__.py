"""The estimators: arrays in, frozen results out. Nothing here reads, writes or prints."""
