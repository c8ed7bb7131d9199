"""What all sessions of one server process share: its threads, its memory and its life cycle."""
