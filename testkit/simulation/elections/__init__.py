"""The simulation of elections among voters that crash, part and lie."""
