"""The program inside a runner. It uses only the standard library, to start in any environment."""
