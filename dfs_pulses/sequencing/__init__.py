"""From vertices to timelines and qupulse templates."""
