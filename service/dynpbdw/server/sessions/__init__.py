"""Sessions: each a filter that is kept in step with the store, and the snapshots that they use."""
