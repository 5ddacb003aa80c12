"""The example studies: a folder each, with a recipe and its fixed inputs."""
