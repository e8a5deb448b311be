"""The Fay-Herriot EBLUP, also over space and time."""
