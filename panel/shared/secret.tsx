// Ways to get a link or a code from the screen into an app.
import type { VNode } from 'preact';
import { useEffect, useMemo, useRef, useState } from 'preact/hooks';
import { encode } from 'uqr';
import { Icon } from './icons.tsx';

/** What the largest code holds at the lowest level of error correction. */
const MAX_QR_BYTES = 2953;
const QUIET_ZONE = 4;
const COPIED_MS = 2000;

export function QrCode({ text }: { text: string }): VNode {
  const modules = useMemo(() => {
    if (new TextEncoder().encode(text).length > MAX_QR_BYTES) return undefined;
    return encode(text, { ecc: 'L', boostEcc: true, border: QUIET_ZONE }).data;
  }, [text]);
  if (!modules) return <p class="hint">This link is too long for a QR code.</p>;
  const path = modules.flatMap((row, y) => row.map((isDark, x) => (isDark ? `M${x} ${y}h1v1h-1z` : ''))).join('');
  return (
    <svg class="qr" viewBox={`0 0 ${modules.length} ${modules.length}`} role="img" aria-label="QR code">
      <path d={path} />
    </svg>
  );
}

export function CopyField({ label, text }: { label: string; text: string }): VNode {
  const input = useRef<HTMLInputElement>(null);
  const [outcome, setOutcome] = useState<'copied' | 'refused'>();
  useEffect(() => {
    if (outcome !== 'copied') return;
    const timer = setTimeout(() => setOutcome(undefined), COPIED_MS);
    return () => clearTimeout(timer);
  }, [outcome]);

  async function copy(): Promise<void> {
    try {
      await navigator.clipboard.writeText(text);
      setOutcome('copied');
    } catch {
      input.current?.select();
      setOutcome('refused');
    }
  }

  return (
    <div class="copy">
      <label class="field">
        <span>{label}</span>
        <input ref={input} readOnly value={text} onFocus={() => input.current?.select()} />
      </label>
      <button type="button" onClick={copy} aria-live="polite">
        <Icon name={outcome === 'copied' ? 'check' : 'copy'} />
        {outcome === 'copied' ? 'Copied' : 'Copy'}
      </button>
      {outcome === 'refused' && <p class="hint">The browser refused. The text is selected: copy it yourself.</p>}
    </div>
  );
}
