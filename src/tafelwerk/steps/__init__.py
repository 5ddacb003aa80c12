"""The methods and checks that a recipe can name, by topic. Every module here is loaded into the registry."""
