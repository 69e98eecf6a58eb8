"""The methods of Angeli, Dong and Strbac: M1 to M5 and the full-availability shortcut."""
