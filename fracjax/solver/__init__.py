"""The one time loop, with its tangents, delays, switches and failures. It knows no file or job."""
