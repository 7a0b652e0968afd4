"""Steps that follow the rotation of an open d or f shell."""
