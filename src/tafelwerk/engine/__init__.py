"""A project and what is done with its studies: derive, plot, publish and watch them."""
