"""What a filter takes and gives, as Python objects: batches, estimates and timestamps."""
