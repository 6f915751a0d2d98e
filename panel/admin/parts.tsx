// What the pages are built from.
import { type ComponentChildren, createContext, type VNode } from 'preact';
import { useContext, useEffect, useId, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { Form, Problem } from '../shared/form.tsx';
import { Icon, type IconName } from '../shared/icons.tsx';
import type { Resource } from './api.ts';
import { count } from './format.ts';

interface Titled {
  title: string;
  hint?: string;
  actions?: ComponentChildren;
  children?: ComponentChildren;
}

export function Page({ title, hint, actions, children }: Titled): VNode {
  return (
    <>
      <header class="heading">
        <div>
          <h1 tabIndex={-1}>{title}</h1>
          {hint && <p>{hint}</p>}
        </div>
        {actions && <div class="actions">{actions}</div>}
      </header>
      {children}
    </>
  );
}

export function Card({ title, hint, actions, children }: Titled): VNode {
  return (
    <section class="card stack" aria-label={title}>
      <header class="heading">
        <div>
          <h2>{title}</h2>
          {hint && <p class="hint">{hint}</p>}
        </div>
        {actions}
      </header>
      {children}
    </section>
  );
}

export function Empty({ icon, title, children }: Titled & { icon: IconName }): VNode {
  return (
    <div class="empty">
      <Icon name={icon} />
      <strong>{title}</strong>
      <p class="hint">{children}</p>
    </div>
  );
}

/** When the server is gone every card fails alike, and one message is enough. */
const ErrorAbove = createContext<string | undefined>(undefined);

interface LoadedProps<Data> {
  from: Resource<Data>;
  children(data: Data): ComponentChildren;
}

export function Loaded<Data>({ from: { data, error, reload }, children }: LoadedProps<Data>): VNode {
  const above = useContext(ErrorAbove);
  return (
    <ErrorAbove.Provider value={error ?? above}>
      {error !== undefined && error !== above && (
        <Problem>
          {error}{' '}
          <button type="button" class="inline" onClick={reload}>
            Try again
          </button>
        </Problem>
      )}
      {data !== undefined
        ? children(data)
        : error === undefined && <div class="loading" role="status" aria-label="Loading" />}
    </ErrorAbove.Provider>
  );
}

export function Badge({ tone, children }: { tone: 'good' | 'warn' | 'bad' | 'off'; children: string }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

interface ChoicesProps<Value> {
  label: string;
  options: readonly (readonly [Value, string])[];
  value: Value;
  onChoose(value: Value): void;
}

export function Choices<Value>({ label, options, value, onChoose }: ChoicesProps<Value>): VNode {
  return (
    <fieldset class="choices" aria-label={label}>
      {options.map(([option, text]) => (
        <button key={text} type="button" aria-pressed={option === value} onClick={() => onChoose(option)}>
          {text}
        </button>
      ))}
    </fieldset>
  );
}

export const PAGE_SIZE = 25;

export function Pager({
  offset,
  total,
  onMove,
}: {
  offset: number;
  total: number;
  onMove(to: number): void;
}): VNode | null {
  // The last row of the last page may just have been removed.
  useEffect(() => {
    if (offset > 0 && offset >= total) onMove(Math.max(0, Math.ceil(total / PAGE_SIZE) - 1) * PAGE_SIZE);
  }, [offset, total, onMove]);
  if (total <= PAGE_SIZE) return null;
  const end = Math.min(offset + PAGE_SIZE, total);
  return (
    <nav class="pager" aria-label="Pages">
      <span class="hint" aria-live="polite">
        {count(offset + 1)}–{count(end)} of {count(total)}
      </span>
      <button type="button" disabled={offset === 0} onClick={() => onMove(offset - PAGE_SIZE)}>
        Previous
      </button>
      <button type="button" disabled={end === total} onClick={() => onMove(offset + PAGE_SIZE)}>
        Next
      </button>
    </nav>
  );
}

/** Open for as long as it is rendered. The browser keeps the focus inside, and gives it back on `close`. */
export function Dialog({ title, onClose, children }: Titled & { onClose(): void }): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const element = dialog.current;
    element?.showModal();
    return () => element?.close();
  }, []);
  return (
    <dialog ref={dialog} aria-labelledby={id} onCancel={onClose}>
      <div class="stack">
        <header class="heading">
          <h2 id={id}>{title}</h2>
          <button type="button" class="quiet" aria-label="Close" onClick={onClose}>
            <Icon name="close" />
          </button>
        </header>
        {children}
      </div>
    </dialog>
  );
}

interface ConfirmProps extends Titled {
  label: string;
  onConfirm(): Promise<unknown>;
}

/** A button for what cannot be undone, which asks first. */
export function Confirm({ label, title, onConfirm, children }: ConfirmProps): VNode {
  const [isAsking, setAsking] = useState(false);
  const close = (): void => setAsking(false);
  return (
    <>
      <button type="button" class="risky" onClick={() => setAsking(true)}>
        {label}
      </button>
      {isAsking && (
        <Dialog title={title} onClose={close}>
          <Form submit={label} tone="danger" onCancel={close} onSubmit={() => onConfirm().then(close)}>
            <p>{children}</p>
          </Form>
        </Dialog>
      )}
    </>
  );
}
