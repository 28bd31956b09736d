"""The dashboard. Its pages only read: a change goes to the API, from the page's script."""
