"""Messages as bytes: the JSON and MessagePack encodings, and the schemas of the replies."""
