// Colours that stay apart under colour blindness: Okabe and Ito's for lines, viridis for heat maps.

export const INK = "#1c2530";
export const GRID = "#e6e9ed";
export const BLUE = "#0072b2";
export const BAND = "rgba(0, 114, 178, 0.2)";
export const VERMILION = "#d55e00";
export const SENSORS = [BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", VERMILION, "#000000"];

const VIRIDIS = [
  [68, 1, 84],
  [71, 45, 123],
  [59, 82, 139],
  [44, 114, 142],
  [33, 145, 140],
  [40, 174, 128],
  [94, 201, 98],
  [173, 220, 48],
  [253, 231, 37],
];

/** 256 steps of `[red, green, blue, alpha]`, from low to high. */
export const HEAT = Array.from({ length: 256 }, (_, step) => {
  const at = (step / 255) * (VIRIDIS.length - 1);
  const below = Math.min(Math.floor(at), VIRIDIS.length - 2);
  const mix = (start, channel) => Math.round(start + (at - below) * (VIRIDIS[below + 1][channel] - start));
  return [...VIRIDIS[below].map(mix), 255];
});
