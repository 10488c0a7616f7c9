"""``edgepitch serve``: pitch over HTTP and WebSocket. docs/server.md has the protocol, whose version is the ``/v1``.

One event loop serves every client and makes the network's calls. Uploads are tracked in other processes.
"""
