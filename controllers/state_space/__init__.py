"""State feedback on the filtered NMSS state, for one or several inputs and outputs."""
