"""The part of Pi-hole 6's API that integrations use, as an adapter over ours."""
