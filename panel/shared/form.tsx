import type { ComponentChildren, ComponentProps, VNode } from 'preact';
import { useId, useState } from 'preact/hooks';
import { Icon } from './icons.tsx';

/** A form's controls by name, as typed. */
export type Values = Readonly<Record<string, string | undefined>>;

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export function Problem({ children }: { children: ComponentChildren }): VNode {
  return (
    <div class="notice bad" role="alert">
      <Icon name="alert" />
      <div>{children}</div>
    </div>
  );
}

interface Action {
  readonly isBusy: boolean;
  readonly problem: VNode | undefined;
  run(work: () => Promise<unknown>): Promise<void>;
}

/** Runs one request at a time, and keeps its failure to show. */
export function useAction(): Action {
  const [isBusy, setBusy] = useState(false);
  const [error, setError] = useState<string>();
  async function run(work: () => Promise<unknown>): Promise<void> {
    if (isBusy) return;
    setBusy(true);
    setError(undefined);
    await work().catch((failure) => setError(messageOf(failure)));
    setBusy(false);
  }
  return { isBusy, problem: error === undefined ? undefined : <Problem>{error}</Problem>, run };
}

interface FormProps {
  submit: string;
  tone?: 'primary' | 'danger' | 'plain';
  class?: string;
  /** Shown beside the button, and read out when it changes. */
  status?: string;
  onSubmit(values: Values, form: HTMLFormElement): Promise<unknown>;
  onCancel?(): void;
  children?: ComponentChildren;
}

/** After a failure, what was typed stays. */
export function Form({ submit, tone = 'primary', status, onSubmit, onCancel, children, ...rest }: FormProps): VNode {
  const { isBusy, problem, run } = useAction();
  return (
    <form
      class={rest.class ?? 'stack'}
      autocomplete="off"
      onSubmit={(event) => {
        event.preventDefault();
        const form = event.currentTarget;
        run(() => onSubmit(Object.fromEntries(new FormData(form)) as Values, form));
      }}
    >
      {children}
      {problem}
      <div class="actions">
        {status !== undefined && <output>{status}</output>}
        {onCancel && (
          <button type="button" onClick={onCancel}>
            Cancel
          </button>
        )}
        <button type="submit" class={tone} aria-busy={isBusy}>
          {submit}
        </button>
      </div>
    </form>
  );
}

type FieldProps = ComponentProps<'input'> & { label: string; hint?: string };

export function Field({ label, hint, ...input }: FieldProps): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <input id={id} aria-describedby={hint && `${id}-hint`} autocapitalize="off" spellcheck={false} {...input} />
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

interface SelectProps {
  label: string;
  name: string;
  /** Labels by value. */
  options: Readonly<Record<string, string>>;
  initial: string | undefined;
  onChoose?(value: string): void;
}

export function Select({ label, name, options, initial, onChoose }: SelectProps): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <select id={id} name={name} onChange={(event) => onChoose?.(event.currentTarget.value)}>
        {Object.entries(options).map(([value, text]) => (
          <option key={value} value={value} selected={value === initial}>
            {text}
          </option>
        ))}
      </select>
    </div>
  );
}
