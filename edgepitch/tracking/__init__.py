"""From audio to a pitch track."""
