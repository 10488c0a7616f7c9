"""What the reports of ``eval`` and ``bench`` share: text tables, charts, and the machine that they were made on."""
