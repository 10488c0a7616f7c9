"""Training scenes, drawn afresh for every batch: a labelled target among other sounds."""
