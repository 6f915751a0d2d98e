// The fields of a key, for the forms that add one, change one or invite someone.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { DataLimit, KeyTerms } from '../../../src/operator/model.ts';
import { DEFAULT_METHOD, METHODS } from '../../../src/protocols/shadowsocks/methods.ts';
import { Field, Select, type Values } from '../../shared/form.tsx';

type Terms = Partial<KeyTerms>;

const GB = 1e9;
const CIPHERS = Object.fromEntries(METHODS.map(({ name }) => [name, name]));
const PERIODS = { rolling: 'Last 30 days', monthly: 'Each month', total: 'In total' };

export const textIn = (text: string | undefined): string | undefined => text?.trim() || undefined;
export const numberIn = (text: string | undefined): number | undefined => (text ? Number(text) : undefined);

export function limitIn({ gigabytes, period, day }: Values): DataLimit | undefined {
  if (!gigabytes) return undefined;
  const bytes = Math.round(Number(gigabytes) * GB);
  return period === 'monthly' ? { bytes, period, day: Number(day) } : { bytes, period: period as 'rolling' | 'total' };
}

function prefixIn(text: string | undefined): string | undefined {
  try {
    return text ? decodeURIComponent(text) : undefined;
  } catch {
    throw new Error('Write the prefix as in a link, such as POST%20 or %16%03%01. A percent sign is %25.');
  }
}

export function termsIn(values: Values): Terms {
  return {
    name: values.name?.trim(),
    dataLimit: limitIn(values),
    expiresAt: values.expiresAt ? new Date(values.expiresAt).getTime() : undefined,
    speed: textIn(values.speed),
    addresses: numberIn(values.addresses),
    method: values.method,
    port: numberIn(values.port),
    prefix: prefixIn(values.prefix),
    shape: textIn(values.shape),
  };
}

/** As a `datetime-local` input takes it. */
const localTime = (time: number): string =>
  new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString().slice(0, 16);

function limitValues(limit: DataLimit | undefined): Values {
  return {
    gigabytes: limit && String(limit.bytes / GB),
    period: limit?.period ?? 'rolling',
    day: String(limit?.period === 'monthly' ? limit.day : 1),
  };
}

function valuesOf(terms: Terms): Values {
  return {
    ...limitValues(terms.dataLimit),
    name: terms.name,
    expiresAt: terms.expiresAt === undefined ? undefined : localTime(terms.expiresAt),
    speed: terms.speed,
    addresses: terms.addresses?.toString(),
    method: terms.method ?? DEFAULT_METHOD,
    port: terms.port?.toString(),
    prefix: terms.prefix && encodeURIComponent(terms.prefix),
    shape: terms.shape,
  };
}

/** Only what was edited, so that a form neither rounds a field nor undoes a change made elsewhere. */
export function editsOf(shown: Terms, values: Values): object {
  const before: Record<string, unknown> = termsIn(valuesOf(shown));
  const edited = Object.entries(termsIn(values)).filter(
    ([field, value]) => JSON.stringify(value) !== JSON.stringify(before[field]),
  );
  return Object.fromEntries(edited.map(([field, value]) => [field, value ?? null]));
}

export function LimitFields({ limit, placeholder }: { limit: DataLimit | undefined; placeholder: string }): VNode {
  const [initial] = useState(() => limitValues(limit));
  const [period, setPeriod] = useState(initial.period);
  return (
    <div class="fields">
      <Field
        label="Data limit (GB)"
        name="gigabytes"
        type="number"
        min={0}
        step="any"
        placeholder={placeholder}
        defaultValue={initial.gigabytes}
      />
      <Select label="Counted" name="period" options={PERIODS} initial={initial.period} onChoose={setPeriod} />
      {period === 'monthly' && (
        <Field
          label="Starts anew on day"
          name="day"
          type="number"
          min={1}
          max={31}
          required
          defaultValue={initial.day}
        />
      )}
    </div>
  );
}

export function TermsFields({ terms }: { terms?: Terms }): VNode {
  const initial = valuesOf(terms ?? {});
  const named = (name: string) => ({ name, defaultValue: initial[name] });
  return (
    <>
      <Field label="Name" {...named('name')} placeholder="Kitchen tablet" autofocus={!terms} />
      <LimitFields limit={terms?.dataLimit} placeholder="Server’s default" />
      <div class="fields">
        <Field label="Speed" {...named('speed')} placeholder="Unlimited" hint="Each way, such as 10mbit" />
        <Field
          label="Addresses at a time"
          {...named('addresses')}
          type="number"
          min={1}
          placeholder="Unlimited"
          hint="Devices on one Wi-Fi count as one"
        />
      </div>
      <Field
        label="Key expires"
        {...named('expiresAt')}
        type="datetime-local"
        hint="In your time zone. Empty means never."
      />
      <details>
        <summary>Connection</summary>
        <div class="fields">
          <Select label="Cipher" name="method" options={CIPHERS} initial={initial.method} />
          <Field label="Port" {...named('port')} type="number" min={1} max={65535} placeholder="Server’s default" />
          <Field label="Prefix" {...named('prefix')} hint="The first bytes, as in a link: POST%20" />
          <Field label="Shape" {...named('shape')} hint="For winnow clients: pad, adaptive or constant:2mbit" />
        </div>
        {terms && (
          <p class="hint">A change here changes the link, so share it again. Another cipher comes with a new secret.</p>
        )}
      </details>
    </>
  );
}
