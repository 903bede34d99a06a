"""Longitudes and latitudes, which are not lengths."""

import numpy as np
from jaxtyping import Float

# WGS 84: the equator's radius in metres, and the square of the eccentricity.
_RADIUS = 6_378_137.0
_ECCENTRICITY2 = 6.694_379_990_14e-3
# From a tenth of a metre to a hundred kilometres, in degrees. A wider range could be any length.
_EXTENTS = (1e-6, 1.0)
# Lengths are seldom measured from an origin that is this many times as far off as they are wide.
_REMOTE = 100


def look_like_degrees(xs: Float[np.ndarray, "... d"]) -> bool:
    """Whether the positions fill a small patch of the globe's range, far from the origin."""
    points = xs[np.isfinite(xs).all(-1)][:, :2]
    if xs.shape[-1] not in (2, 3) or not len(points):
        return False
    centre = np.abs(points.mean(0))
    extents = np.ptp(points, axis=0)
    on_the_globe = centre.min() < 90 and centre.max() < 180
    is_small = _EXTENTS[0] < extents.min() and extents.max() < _EXTENTS[1]
    return bool(on_the_globe and is_small and centre.max() > max(1, _REMOTE * extents.max()))


def in_metres(
    degrees: Float[np.ndarray, "... 2"],
) -> tuple[Float[np.ndarray, "... 2"], Float[np.ndarray, " 2"]]:
    """Metres east and north of the points' centre, and that centre's longitude and latitude.

    The projection is azimuthal and equidistant. Within 500 km of the centre it stretches no
    distance by more than 0.1%.
    """
    lon, lat = np.moveaxis(np.radians(degrees), -1, 0)
    # A mean of directions is right across the date line too.
    x, y, z = np.nanmean(_up(lon, lat).reshape(-1, 3), 0)
    lon0 = np.arctan2(y, x)
    lat0 = np.arctan2(z, np.hypot(x, y))
    up = _up(lon0, lat0)
    east = np.array([-np.sin(lon0), np.cos(lon0), 0.0])
    north = np.cross(up, east)
    chords = _on_ellipsoid(lon, lat) - _on_ellipsoid(lon0, lat0)
    flat = chords @ np.stack([east, north], -1)
    # Seen from above, an arc of angle a is shortened by sin(a) / a.
    angles = np.arctan2(np.linalg.norm(flat, axis=-1), _RADIUS + chords @ up)
    return flat / np.sinc(angles / np.pi)[..., None], np.degrees([lon0, lat0])


def _up(lon: Float[np.ndarray, "..."], lat: Float[np.ndarray, "..."]) -> Float[np.ndarray, "... 3"]:
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def _on_ellipsoid(
    lon: Float[np.ndarray, "..."], lat: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "... 3"]:
    radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY2 * np.sin(lat) ** 2)
    return radius[..., None] * _up(lon, lat) * np.array([1, 1, 1 - _ECCENTRICITY2])
