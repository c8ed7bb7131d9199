"""What clients see: the HTTP routes, the WebSockets, the pages, and who may use them."""
