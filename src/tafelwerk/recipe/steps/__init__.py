"""The methods and checks that a recipe can name. Every module here is loaded into the registry."""
