"""Reading a structure file so that nothing it says of the physics is dropped or misread in silence."""
