"""Controls and excites a plant of which there is no model yet."""
