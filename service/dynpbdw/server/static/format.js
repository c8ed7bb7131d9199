// Numbers and sessions in words.

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const plain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return plain ? String(rounded) : rounded.toExponential();
}

export const timestamp = (t) => (typeof t === "string" ? t : String(Number(t.toPrecision(14))));

export const count = (amount, one, many = `${one}s`) => `${amount} ${amount === 1 ? one : many}`;

export const sessionName = ({ spec }) => spec.name ?? spec.preset ?? spec.model.name ?? "snapshots";

export const withUnit = (name, { units }) => (own(units, name) ? `${name} (${units[name]})` : name);

/** A user's name may be one that every object inherits, such as "constructor". */
export const own = (object, name) => (object && Object.hasOwn(object, name) ? object[name] : undefined);

export const sessionTraits = ({ spec }) =>
  `${count(spec.sensors.count, `${spec.sensors.move ? "moving" : "fixed"} sensor`)}, ${spec.estimator}`;
