// How a key is shown, in the table and in its dialog.
import type { VNode } from 'preact';
import type { KeyView } from '../api.ts';
import { date, periodOf, size } from '../format.ts';
import { Badge } from '../parts.tsx';

const STATES = {
  active: ['good', 'Active'],
  disabled: ['off', 'Disabled'],
  expired: ['warn', 'Expired'],
  'used-up': ['bad', 'Used up'],
} as const;
const NEARLY_FULL = 0.8;

export const nameOf = ({ name, id }: KeyView): string => name || `Key ${id}`;

export function summaryOf({ id, port, speed, addresses, shape, expiresAt }: KeyView): string {
  const parts = [
    `Id ${id}`,
    `port ${port}`,
    speed,
    addresses && `${addresses} ${addresses === 1 ? 'address' : 'addresses'}`,
    shape && 'shaped',
    expiresAt && `until ${date(expiresAt)}`,
  ];
  return parts.filter(Boolean).join(' · ');
}

export function StateBadge({ view }: { view: KeyView }): VNode {
  const [tone, text] = STATES[view.state];
  return <Badge tone={tone}>{text}</Badge>;
}

export function Used({ view: { used, limit } }: { view: KeyView }): VNode {
  const share = limit && (used >= limit.bytes ? 1 : used / limit.bytes);
  return (
    <div class="used">
      <b>{size(used)}</b> <small>{limit ? `of ${size(limit.bytes)} ${periodOf(limit)}` : 'in 30 days, no limit'}</small>
      {share !== undefined && (
        <div class={`meter ${share === 1 ? 'full' : share >= NEARLY_FULL ? 'high' : ''}`}>
          <div style={{ width: `${share * 100}%` }} />
        </div>
      )}
    </div>
  );
}
