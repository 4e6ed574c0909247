"""Tables, images and folder layouts."""
