"""The commands that simulate a truth. They alone load models, and with them the compiler."""
