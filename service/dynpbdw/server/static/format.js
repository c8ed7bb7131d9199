// Numbers and sessions in words.

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const plain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return plain ? String(rounded) : rounded.toExponential();
}

export const timestamp = (t) => (typeof t === "string" ? t : String(Number(t.toPrecision(14))));

export const count = (amount, one, many = `${one}s`) => `${amount} ${amount === 1 ? one : many}`;

export const sessionName = ({ spec }) => spec.preset ?? spec.model.name ?? "snapshots";

export const sessionTraits = ({ spec }) =>
  `${count(spec.sensors.count, `${spec.sensors.move ? "moving" : "static"} sensor`)}, ${spec.estimator}`;
