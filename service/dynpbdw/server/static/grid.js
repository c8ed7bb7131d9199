// The axes of a spec's grid.

export function axesOf({ lower, upper, points, periodic }) {
  return points.map((size, index) => {
    const wraps = Array.isArray(periodic) ? periodic[index] : periodic;
    const [low, high] = [lower[index], upper[index]];
    const extent = high - low;
    const spacing = extent / (wraps ? size : size - 1);
    return {
      name: "xyz"[index],
      ends: [low, high],
      size,
      spacing,
      extent,
      wraps,
      node: (at) => low + at * spacing,
      /** A periodic axis is drawn with its first node once more, at the upper end. */
      drawnSize: wraps ? size + 1 : size,
      /** A client may report a position in any period. */
      wrap: (position) => (wraps ? position - extent * Math.floor((position - low) / extent) : position),
    };
  });
}
